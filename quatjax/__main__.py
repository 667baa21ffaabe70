import sys

from quatjax._molecules.cli.main import main

sys.exit(main())
