site_name: xcfstm
