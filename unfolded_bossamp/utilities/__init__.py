"""What every folder needs: checks of arguments, limits, tensor functions, and values that can be learned."""
