"""What a kernel is, the rules for its derivatives, and how compiled code is made from it."""
