"""From θ and a frozen pilot state to a number."""
