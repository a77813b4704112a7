"""The projected recursion of Kaakai, Matoussi and Tamtalini (2024), as published."""
