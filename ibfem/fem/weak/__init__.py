"""The fields as DOLFINx functions, and the weak forms that users write in them."""
