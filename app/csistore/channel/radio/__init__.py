"""From links to SINR: what is sent, through which precoders, and what receivers make of it."""
