"""The same density in fewer or quicker operations. The witness checks them all."""
