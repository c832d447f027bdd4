"""What every part needs: compiling, devices, threads, deadlines, keys and jaxprs."""
