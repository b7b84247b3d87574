"""The flags of the commands. Nothing here imports anything heavy."""
