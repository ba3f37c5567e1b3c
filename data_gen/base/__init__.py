"""What every room needs: errors, files, locks, processes, records and names."""
