"""The examples of Imberg (2016), chapter 4, reproduced."""
