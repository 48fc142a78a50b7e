"""The limits on a stencil's steps, which its compiled and its numpy form must share."""

import numpy as np

# One step may take a stencil down to this share of its value, and no further.
SHRINK = 0.1
# Coefficients are of order one, so a longer step would leave any quadratic model.
MAX_CHANGE = 0.5
# These multiples of a Newton step are tried at once, down to where it no longer matters.
LINE_STEPS = np.append(0.0, 2.0 ** np.arange(1, -12, -1))
# A minimum is sought with at most so many Newton steps. Three are usual.
NEWTON_STEPS = 30
# A higher minimum is too broad to need finer panels.
PEAKED_BELOW = 0.2
