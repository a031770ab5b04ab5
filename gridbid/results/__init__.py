"""Turns journals into the result files, and reads those files back."""
