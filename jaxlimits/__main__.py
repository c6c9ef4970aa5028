import sys

from jaxlimits.cli import main

sys.exit(main())
