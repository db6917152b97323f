from cortorch.cli import main

raise SystemExit(main())
