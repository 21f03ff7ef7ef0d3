from torchdns.cli.main import main

raise SystemExit(main())
