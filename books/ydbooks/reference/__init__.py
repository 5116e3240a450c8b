"""What all accounts share: instruments, the exchanges' rules, parameters, rates and rights."""
