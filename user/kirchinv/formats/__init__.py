"""RSF, SEG-Y and SU files, and the bridge to m8r."""
