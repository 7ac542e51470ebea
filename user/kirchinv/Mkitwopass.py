#!/usr/bin/env python3
from kirchinv.api.migration import two_pass

main = two_pass.as_program()

if __name__ == "__main__":
    main()
