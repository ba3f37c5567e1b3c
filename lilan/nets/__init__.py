"""Plain torch modules. `architecture` alone imports no torch."""
