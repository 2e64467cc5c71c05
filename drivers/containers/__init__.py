"""Files that hold other sensors' data: bags, captures, pcap, tables and compressed files."""
