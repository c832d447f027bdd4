"""The same density in fewer or quicker operations. The reference density checks them all."""
