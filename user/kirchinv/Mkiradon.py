#!/usr/bin/env python3
from kirchinv.api.amplitudes import radon_demultiple

main = radon_demultiple.as_program()

if __name__ == "__main__":
    main()
