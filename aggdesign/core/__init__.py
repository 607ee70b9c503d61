"""What every layer may use: errors, warnings, results, compiling, parallel work and text files."""
