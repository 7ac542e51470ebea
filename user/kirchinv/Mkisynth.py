#!/usr/bin/env python3
from kirchinv.api.modeling import synthesize

main = synthesize.as_program()

if __name__ == "__main__":
    main()
