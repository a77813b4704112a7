"""Tests of forecasts on losses that training has not seen."""
