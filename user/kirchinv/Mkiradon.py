#!/usr/bin/env python3
from kirchinv.api.gathers import radon_demultiple

main = radon_demultiple.as_program()

if __name__ == "__main__":
    main()
