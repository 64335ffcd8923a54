"""Shows the trials of the seeds on the command line in full."""

import sys

from adversary import trial

for seed in sys.argv[1:]:
    trial(int(seed), verbose=True)
