"""Newton's method on the optimality conditions, over draws that are made again."""
