"""What every layer needs in order to run: arguments, seeds, threads, progress and files."""
