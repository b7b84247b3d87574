from jaxmr.cli import main

raise SystemExit(main())
