"""What every layer uses: errors, types, threads and memory."""
