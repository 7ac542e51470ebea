#!/usr/bin/env python3
from kirchinv.api.figures import view

main = view.as_program()

if __name__ == "__main__":
    main()
