"""Any convex program that is made of linear forms and perspectives of powers and logarithms."""
