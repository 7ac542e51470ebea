#!/usr/bin/env python3
from kirchinv.api.processing import remove_multiples

main = remove_multiples.as_program()

if __name__ == "__main__":
    main()
