"""`python -m warrantyglm`."""

import sys

from warrantyglm.cli import main

sys.exit(main())
