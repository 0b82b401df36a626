"""Integer variables, by branch and bound."""
