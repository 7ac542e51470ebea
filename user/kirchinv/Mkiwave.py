#!/usr/bin/env python3
from kirchinv.api.modeling import wave_shots

main = wave_shots.as_program()

if __name__ == "__main__":
    main()
