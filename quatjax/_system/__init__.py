"""What a job needs of the machine: memory and disk, a progress bar, and optional packages."""
