"""What a job needs of the machine: memory, disk, threads, warnings and optional packages."""
