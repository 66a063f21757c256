"""The linear solves of implicit steps, with the structure that the coupling gives them."""
