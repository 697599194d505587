"""What each file has delivered, and the diff that finds appends and corrections."""
