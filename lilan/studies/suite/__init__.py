"""`lilan study suite`, which tries the defaults on varied problems that they were not all tuned on."""
