"""Random bits, Sobol points, and the uniform and normal draws that are made of them."""
