#!/usr/bin/env python3
from kirchinv.api.files import info

main = info.as_program()

if __name__ == "__main__":
    main()
