#!/usr/bin/env python3
from kirchinv.api.amplitudes import calibrate

main = calibrate.as_program()

if __name__ == "__main__":
    main()
