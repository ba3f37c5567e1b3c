# Your own data: data.path=FILE
name: data
