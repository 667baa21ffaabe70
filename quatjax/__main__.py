import sys

from _quatjax_cli.main import main

sys.exit(main())
