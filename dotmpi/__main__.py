import sys

from dotmpi.cli import main

sys.exit(main())
