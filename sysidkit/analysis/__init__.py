"""What works on any model: simulation, prediction, validation, uncertainty and export."""
