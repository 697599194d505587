"""What Campbell Scientific's binary tables share. Each is read as its TOA5 would be."""
