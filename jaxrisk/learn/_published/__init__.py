"""The learners of Barrera et al. (2022), with the settings of the paper."""
