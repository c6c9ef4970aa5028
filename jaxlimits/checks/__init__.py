"""What every analysis is asked to show: pulls, impacts and the goodness of its fit."""
