"""One net and metering plan prepared for many fits; the start; the iteration."""
