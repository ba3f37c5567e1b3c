name: pollu
