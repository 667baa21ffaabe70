"""What is built on fits. Each function is given its backend, and never imports one."""
