"""Series from CSV and XLSX files, as portals and spreadsheets write them."""
