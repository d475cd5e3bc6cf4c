from fl_energy.cli import main

raise SystemExit(main())
